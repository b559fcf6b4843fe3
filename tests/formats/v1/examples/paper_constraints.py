"""The constraints of the paper's four figures, beside the null spaces that lecao finds for them."""

import sys

from lecao.hil.drawing import figure, save
from lecao.hil.scheme_pictures import draw_matrices
from lecao.wfs import Constraints

MODES, TILTS, SHAPE = 12, (0, 1), range(2, 12)


def unknowns(times, channels):
    return Constraints({(0, time, channel): MODES for time in range(times) for channel in range(channels)})


SCHEMES = {
    "Phase diversity, known differences": unknowns(1, 4).equal("channel"),
    "Phase diversity, unknown tilts": unknowns(1, 4).sum_to_zero("channel", mode=TILTS).equal("channel", mode=SHAPE),
    "Phase-diverse speckle, known differences": unknowns(4, 2).equal("channel"),
    "Phase-diverse speckle, unknown tilts": unknowns(4, 2)
    .sum_to_zero(("time", "channel"), mode=TILTS)
    .constant_difference("channel", over="time", mode=TILTS)
    .equal("channel", mode=SHAPE),
}

picture = figure(11, 8)
for place, (title, constraints) in zip(picture.subfigures(2, 2).flat, SCHEMES.items(), strict=True):
    draw_matrices(place, constraints.matrix()[0].toarray(), constraints.solve()[1].toarray(), title)
save(picture, sys.argv[1] if len(sys.argv) > 1 else "constraints.png")
