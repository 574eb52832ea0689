import pytest

from tests.kafka.chaos import ALL, QUICK, Chaos


def test_a_short_schedule(app):
    Chaos(app, seed=0).run(faults=len(QUICK), rows=60_000, keys=40, kinds=QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_long_schedule(app_on_own_broker, seed):
    print(Chaos(app_on_own_broker, seed).run(faults=50, rows=1_000_000, keys=200, kinds=ALL))


@pytest.mark.slow
@pytest.mark.parametrize("sabotage", ["no-repeat-check", "no-changelog-wait"])
def test_the_check_fails_on_a_worker_that_lacks_a_safeguard(app, sabotage):
    with pytest.raises(AssertionError, match="keys have a wrong state"):
        Chaos(app, 0, sabotage).run(faults=len(QUICK), rows=60_000, keys=40, kinds=QUICK)
