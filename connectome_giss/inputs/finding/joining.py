"""Group runs into the scans of `--join-runs`."""

import re
from collections import Counter, defaultdict
from dataclasses import replace

from connectome_giss.inputs.finding.candidate import Candidate
from connectome_giss.inputs.options import InputOptions
from connectome_giss.inputs.scan import Scan, Source

_REST = re.compile(r"(?:rest(?:ing)?(?:state)?|rs|rs?fmri)\d*(?:ap|pa|lr|rl)?", re.I)
# Tasks as they are named outside BIDS: those of the HCP and ABCD, and other common ones.
_TASK = re.compile(
    r"\d?n?back|motor|language|emotion|gambling|relational|social|wm|mid|sst|movie|stroop|flanker|"
    r"gonogo|faces|task|tfmri",
    re.I,
)


def task_of(run: Candidate) -> str:
    """A run that names no task is taken for rest."""
    words = re.split(r"[-_. ]", run.id.replace(run.subject, "", 1))
    named = sorted(filter(_TASK.fullmatch, words), key=lambda word: word.lower().startswith("t"))
    task = run.entities.get("task") or next(iter(named), "rest")
    return "rest" if _REST.fullmatch(task) else task


def join_runs(
    runs: list[tuple[Candidate, Scan]], options: InputOptions, versions: tuple[str, ...]
) -> list[Scan]:
    """One scan for each subject and task, whose id names the task if the subject has several."""
    groups: dict[tuple[str, str, str], list[Scan]] = defaultdict(list)
    as_one: dict[str, dict[Source, None]] = defaultdict(dict)
    for run, scan in runs:
        former = scan.formerly or scan
        as_one[former.subject][former.sources[0]] = None
        # What else a long name says, as in `S01_gsr` and `S01_nogsr`, keeps its runs apart.
        owner = f"sub-{former.subject if former.id == scan.id else scan.subject}"
        session = scan.session if options.per_session else ""
        kinds = {"task": "" if options.join_tasks else task_of(run)}
        kinds |= {entity: run.entities.get(entity, "") for entity in versions}
        kind = "".join(f"_{key}-{value}" for key, value in kinds.items() if value)
        groups[f"{owner}_ses-{session}" if session else owner, session, kind].append(scan)
    kinds_of = Counter(short for short, _, _ in groups)
    joined = []
    for (short, session, kind), members in sorted(groups.items()):
        ids = (short + kind, short) if kinds_of[short] > 1 else (short, short + kind)
        sources = tuple(member.sources[0] for member in members)
        scan = Scan(ids[0], members[0].subject, session, sources=sources, other_id=ids[1])
        subject = members[0].subjects[0]
        former = Scan(f"sub-{subject}", subject, sources=tuple(as_one[subject]))
        is_same = (former.subject, former.sources) == (scan.subject, sources)
        joined.append(scan if is_same else replace(scan, formerly=former))
    return joined
