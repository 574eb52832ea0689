import pytest

from streamci.kafka.metadata import Ends
from streamci.monitoring.progress import Progress
from streamci.worker.partition import interval


@pytest.mark.parametrize(
    ("took", "waiting", "seconds"), [(0.2, 0, 0.8), (0.2, 400, 0.8), (0.2, 600, 1), (0.5, 0, 1)]
)
def test_a_checkpoint_comes_early_unless_the_worker_is_busy_or_behind(took, waiting, seconds):
    progress = Progress()
    progress.commit(1500)
    progress.hear(Ends(1500 + waiting, 9000))
    assert interval(progress, took, before=1000) == pytest.approx(seconds)
