"""One class for each loss. `loss.pyx` has what the estimators ask of them."""
