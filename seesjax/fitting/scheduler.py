"""Group the samples that wait for the same attempt, and run each group as a batch."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from seesjax.fitting.drivers import Task
from seesjax.fitting.policy import Answer, Request, Verdict, Walk, walk

RunBatch = Callable[[int, list[int], np.ndarray], Sequence[Answer]]
"""Run the attempt at a place in the estimator's list, on these samples and from these starts."""


def schedule(walks: Mapping[int, Walk], run: RunBatch) -> dict[int, Answer]:
    """Each sample's answer. The earliest attempt goes first, so that later groups can fill up."""
    waiting: dict[int, Request] = {}
    answers: dict[int, Answer] = {}

    def advance(sample: int, found: Any) -> None:
        try:
            waiting[sample] = walks[sample].send(found)
        except StopIteration as end:
            answers[sample] = end.value

    for sample in walks:
        advance(sample, None)
    while waiting:
        place = min(request.place for request in waiting.values())
        group = [sample for sample, request in waiting.items() if request.place == place]
        starts = np.array([waiting.pop(sample).start for sample in group])
        for sample, found in zip(group, run(place, group, starts), strict=True):
            advance(sample, found)
    return answers


def settle(task: Task, place: int = 0) -> Answer:
    """One fit, from this `place` in the estimator's list. It is a batch of one."""

    def run(place: int, samples: list[int], starts: Any) -> list[Answer]:
        solution = task.run(task.remedies[place].attempt, starts[0])
        return [Answer(Verdict.of(solution), solution, place=place)]

    (first,) = run(place, [0], [task.options.start])
    answer = schedule({0: walk(task.remedies, task.options, first)}, run)[0]
    status = np.asarray(answer.verdict.final_status)
    return answer._replace(solution=dataclasses.replace(answer.solution, status=status))
