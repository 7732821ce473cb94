"""Training the terms that learn from the nodes, before the fit takes their moments."""

from dataclasses import replace

import numpy as np

from daskinterp.algebra.learning.forests import Lessons, grow_forests
from daskinterp.arrays import Array
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.passes.sampling import take_sample
from daskinterp.errors import InputError
from daskinterp.fitting.stacking import Stack, sensors_of
from daskinterp.fitting.viewing import learn_classes, learn_optics
from daskinterp.methods.method import map_on_threads
from daskinterp.terms.base import REFERENCE, Geometry
from daskinterp.terms.learner import Learner
from daskinterp.terms.motion import ByClass, Follow
from daskinterp.terms.specs import terms_of_kind, use_typical_values


def train_learners(stack: Stack) -> Stack:
    matched = stack.matched
    if (pictures := terms_of_kind(stack.terms, Follow)) and matched.learned.optics is None:
        if matched.inputs.double.kind == "c" or not (optics := learn_optics(matched, stack.workers)):
            raise InputError(f"{pictures[0]!r} needs each channel of y to be a degraded copy of that of x, and real.")
        matched = replace(matched, learned=replace(matched.learned, optics=optics))
    for term in terms_of_kind(stack.terms, ByClass):
        matched = learn_classes(matched, term, stack.workers)
    return _grow_forests(replace(stack, matched=matched))


def _grow_forests(stack: Stack) -> Stack:
    matched, forests, parts = stack.matched, {}, {}
    inputs, nodes = matched.inputs, len(matched.rows)
    geometry = inputs.geometry
    for learner in terms_of_kind(stack.terms, Learner):
        if inputs.double.kind == "c" or use_typical_values(learner.features):
            raise InputError(f"{learner!r} takes real values, and no term that standardizes or carries.")
        sample = take_sample(inputs, [*learner.features, REFERENCE], matched.rows, stack.workers)
        *features, outputs = sample.values
        lessons = Lessons(
            np.concatenate(features),
            outputs,
            stack.entries_of(sample),
            _runs(geometry, sample.signal, sample.place),
            np.concatenate([sensors_of(feature, geometry) for feature in learner.features]),
            np.arange(sum(map(len, features))) < len(features[0]),
        )
        with one_blas_thread():
            forests[learner.key], part_of = grow_forests(lessons, nodes * stack.sections, map_on_threads)
        parts[learner.key] = part_of.reshape(len(outputs), nodes, stack.sections)
    if not forests:
        return stack
    return replace(stack, matched=replace(matched, learned=replace(matched.learned, forests=forests, parts=parts)))


def _runs(geometry: Geometry, signal: Array, place: Array) -> Array:
    """Days, if the samples have any; otherwise whole signals."""
    if geometry.traits.day is None or geometry.clock is None:
        return signal
    clock = geometry.clock.values
    days = (abs(clock[place % len(clock)] - clock[0]) / geometry.traits.day + 1e-9).astype(int)
    return np.cumsum((np.diff(signal, prepend=0) != 0) | (np.diff(days, prepend=0) != 0))
