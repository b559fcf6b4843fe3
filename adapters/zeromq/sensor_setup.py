"""All that a serving sensor makes of one bench. A new calibration replaces it whole."""

import logging
from collections.abc import Callable
from typing import NamedTuple, Self

from ...wfs import Bench, Estimator, InputError
from ...wfs.model.mirror_matrices import MirrorModel
from .estimating import estimate_of
from .following import Follower, KnownMirror
from .protocol import Message

_log = logging.getLogger(__name__)


class SensorOptions(NamedTuple):
    """As on the command line."""

    method: str
    effort: str
    threads: int | None
    follow: bool
    embedded: bool
    """Whether the controller is in this process, and says itself what each frame saw."""


class SensorSetup(NamedTuple):
    """`mirror` is None for a sensor that does without its shape, and `follower` for one that hears no commands."""

    bench: Bench
    estimator: Estimator
    mirror: KnownMirror | None
    follower: Follower | None

    @classmethod
    def of(cls, bench: Bench, options: SensorOptions) -> Self:
        """Its estimator is not prepared yet."""
        mirror = KnownMirror(bench, options.method) if options.follow and bench.dm else None
        estimator = Estimator(bench, options.method, options.effort, options.threads)
        follower = Follower(bench, mirror.delay_frames, mirror.backlashes) if mirror and not options.embedded else None
        return cls(bench, estimator, mirror, follower)

    @property
    def knows_mirror(self) -> bool:
        """Whether frames may come with its shape."""
        return bool(self.mirror and self.mirror.has_model)


def with_usable_mirror(bench: Bench) -> Bench:
    """A mirror's calibration that no longer fits must not stop the sensor, which is needed to make a new one."""
    try:
        if bench.dm and bench.calibration.mirror:
            MirrorModel.of(bench)
    except InputError as problem:
        _log.warning("the mirror's calibration is left out: %s", problem)
        return with_mirror(bench, "")
    return bench


def with_mirror(bench: Bench, path: str) -> Bench:
    """With another calibration of the mirror, or with none."""
    return bench.changed({"calibration.mirror": path or None})


def changed_setup(
    bench: Bench, change: Callable[[Bench], Bench], options: SensorOptions, frame: Message | None
) -> SensorSetup:
    """For the workshop: one that is ready for the frames after `frame`, which was valid and must be so again."""
    setup = SensorSetup.of(change(bench), options)
    setup.estimator._rehearse(setup.knows_mirror)
    if frame and not (trial := estimate_of(setup.estimator, frame)).valid:
        raise InputError(f"the calibration was not loaded, because it fails on the last frame: {trial.reason}")
    return setup
