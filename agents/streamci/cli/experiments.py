"""`fit` for a config's experiments, with files that stand for their topics."""

import re
import sys
from collections import defaultdict
from contextlib import closing
from itertools import chain
from pathlib import Path

import numpy as np

from streamci import limits
from streamci.block.coded import Coded
from streamci.cli.reading import read_as_topic, refuse_roles
from streamci.cli.references import some
from streamci.cli.results import Results
from streamci.cli.show import printable
from streamci.config import Config, Stream
from streamci.errors import StreamciError
from streamci.keys.updates import report
from streamci.keys.warnings import MOST_REFUSED, refused_text
from streamci.sources.files import Columns, Skipped, can_reread
from streamci.units.local import LocalStage

Files = dict[str, list[Path]]  # They are by the topic that they stand for.


def by_topic(arguments: list[Path], config: Config) -> Files:
    """Each is TOPIC=FILE, or only a file if there is one topic. Otherwise there are none."""
    topics = sorted({e.mapping.topic for own in config.experiments.values() for e in own})
    files = defaultdict(list)
    for argument in arguments:
        topic, sign, name = str(argument).partition("=")
        if topic in topics and sign:
            files[topic].append(Path(name))
        elif sign and not argument.exists():
            raise StreamciError(f"No experiment reads a topic {topic!r}. They read {some(topics)}.")
        elif len(topics) == 1 and all(isinstance(e, Stream) for e in config.on_topics.values()):
            files[topics[0]].append(argument)
        elif files:
            raise StreamciError(f"Say which topic {str(argument)!r} stands for, as TOPIC=FILE.")
        else:
            return {}
    if absent := [
        each for each in chain(*files.values()) if not each.exists() and each.name != "-"
    ]:
        raise StreamciError(f"There is no file {str(absent[0])!r}.")
    if not all(map(can_reread, files.values())):
        raise StreamciError("An experiment reads a file once for each metric, so it takes no pipe.")
    return files


def fit_experiments(
    files: Files, columns: Columns, config: Config, is_strict: bool, output: Results
) -> None:
    refuse_roles(columns)
    chosen = [own for name, own in config.experiments.items() if columns.name in (None, name)]
    if not chosen:
        raise StreamciError(f"--name must be one of {some(config.experiments)}.")
    if lacking := {each.mapping.topic for own in chosen for each in own} - files.keys():
        raise StreamciError(f"Give the events of {min(lacking)} too, as {min(lacking)}=FILE.")
    if others := [name for name, each in config.on_topics.items() if not isinstance(each, Stream)]:
        how = "To fit one, give its --name and a plain FILE."
        print(
            printable(f"Only the experiments are fitted, not {some(others)}. {how}"),
            file=sys.stderr,
        )
    for streams in chosen:
        with closing(LocalStage(streams)) as stage:
            of_assignments, *of_metrics = (
                _read(each, files[each.mapping.topic], columns, Skipped(strict=is_strict), stage)
                for each in streams
            )
            texts = ([of_assignments, each] for each in of_metrics)
            states = stage.finish(dict(zip(streams[1:], texts, strict=True)))
        for (name, outcome), count in stage.experiment.outcomes.items():
            if count and outcome == "repeated":
                print(printable(f"{name}: {count:,} repeats were dropped."), file=sys.stderr)
            elif count and outcome == "overflow":
                print(printable(f"{name}: {limits.OVERFLOW}"), file=sys.stderr)
        for state in states:
            output.put(report(state))
    output.print("")


def _read(
    stream: Stream, paths: list[Path], columns: Columns, skipped: Skipped, stage: LocalStage
) -> str:
    """Gives a warning if many events were refused."""
    used = 0
    try:
        for rows in read_as_topic(paths, columns, skipped, stream, "refuse"):
            fields = {
                name: Coded.of(each) if name in ("cluster", "variant") else np.array(each, float)
                for name, each in rows.fields.items()
            }
            stage.add(stream, Coded.of(rows.keys), fields)
            used += len(rows.keys)
    except StreamciError as error:
        raise StreamciError(_in_its_words(str(error), stream)) from None
    notes = [f"Skipped {each}" for each in skipped.summary()]
    notes += [*filter(None, [skipped.lacking]), *skipped.warnings.values()]
    if not used:
        causes = "; ".join(["No row could be used", *skipped.passed_over(), *skipped.summary()])
        if stream.variant:
            text = " ".join([f"{causes}.", *skipped.warnings.values()])
            raise StreamciError(_in_its_words(text, stream))
        notes = [f"{causes}.", *skipped.warnings.values()]
    for note in notes:
        print(printable(_in_its_words(note, stream)), file=sys.stderr)
    if (share := skipped.count / max(1, skipped.count + used)) <= MOST_REFUSED:
        return ""
    what = "the assignments" if stream.variant else "the metric's events"
    return refused_text(f"{share:.0%} of {what}", f"this: {skipped.commonest}")


def _in_its_words(text: str, stream: Stream) -> str:
    """The reader of files names flags, where an experiment has settings."""
    settings = {"cluster": "unit", "target": "sum", "exposure": "per"}
    settings["features"] = "variant" if stream.variant else "id"
    flags = r"--(cluster|target|exposure|features|where|time|key|each)\b"
    return f"{stream.name}: " + re.sub(flags, lambda at: settings.get(at[1], at[1]), text)
