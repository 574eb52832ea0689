"""What the demo says when its story goes wrong. test_commands.py runs the whole demo."""

import pytest

from streamci.cli.demo import canary, display, experiment
from streamci.cli.demo.story import Story


def update(key, verdict):
    gate = {"verdict": verdict, "reason": "The worker's reason."}
    return {"key": key, "gate": gate, "margin": 0, "quantile": 0.95}


@pytest.mark.parametrize(
    ("verdicts", "words"),
    [
        (["pass", "pass"], "Ship B"),
        (["pass", "fail"], "Do not ship B"),
        (["pass", "undecided"], "The experiment reached no decision in 30 s"),
        (["pass"], "The experiment reached no decision"),
        ([], "The experiment reached no decision"),
    ],
)
def test_b_ships_only_if_every_gate_passes(capsys, verdicts, words):
    story = Story()
    story.note(list(map(update, experiment.KEYS.values(), verdicts)), 30)
    display.show_experiment(story)
    assert capsys.readouterr().out.strip().startswith(words)


@pytest.mark.parametrize(
    ("broke_at", "verdict", "words"),
    [
        (5, "fail", "broke at 5.0 s, and its gate failed 2.0 s later"),
        (5, "pass", "its gate did not fail in the next 25.0 s"),
        (None, "undecided", "never broken"),
        (None, "fail", "never broken"),
    ],
)
def test_the_canary_is_caught_only_by_a_fail_after_it_broke(capsys, broke_at, verdict, words):
    story = Story(broke_at=broke_at)
    for now in 7, 30:
        story.note([update(canary.KEY, verdict)], now)
    display.show_canary(story)
    out = capsys.readouterr().out
    assert words in out and f"latency is {verdict}" in out
