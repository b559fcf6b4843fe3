from lecao.sim import Scenario, Simulator
from lecao.wfs import Bench, Estimator

bench = Bench.load("bench.toml")
exposure = Simulator(bench, Scenario(seed=1)).step()

estimator = Estimator(bench, method="lec", effort="realtime")
estimate = estimator.update(exposure.frame)  # raw pixels of any real type; camera=image is optional
assert estimate.valid, estimate.reason
print(estimate.coefficients_m[:3], estimate.sigma_m[:3], estimate.zernikes_m()[2], estimate.misfit)

from lecao.hil import Controller

simulator, controller, command = Simulator(bench), Controller(bench), None
for _ in range(30):
    exposure = simulator.step(command)
    estimate = estimator.update(exposure.frame, mirror_m=controller.shape_m)
    command = controller.update(estimate.coefficients_m if estimate.valid else None)
assert exposure.residual_rad2 < 0.2

import os

from lecao.adapters import Kind, Message, Network, Publisher, Subscriber

endpoint = os.environ.get("LECAO_FRAMES", "tcp://127.0.0.1:5561")
with Network() as network:
    camera = Publisher(network, endpoint)
    reader = Subscriber(network, endpoint, Kind.FRAME)
    while not (message := reader.receive(timeout_s=0.1)):
        camera.send(Message(Kind.FRAME, exposure.frame, stream=1, frame=0))
