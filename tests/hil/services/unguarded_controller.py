"""An integrator that believes every message, for the fault drill to fail."""

import sys

import numpy as np

from lecao.adapters import Kind, Network, Publisher, Subscriber
from lecao.wfs import Bench
from lecao.wfs.model.mirror_matrices import MirrorModel

control = MirrorModel.of(Bench.load(sys.argv[1])).control
network, command = Network(), np.zeros(len(control))
modes, commands = Subscriber(network, sys.argv[2], Kind.MODES), Publisher(network, sys.argv[3])
for sequence in range(10**6):
    if message := modes.receive(1):
        command = 0.99 * command - 0.05 * control @ message.data
        answer = message.reply(Kind.COMMAND, command)
        answer.sequence = sequence
        commands.send(answer)
