import numpy as np

from lecao.adapters import CameraDriver, MirrorDriver


class AcmeCamera(CameraDriver):
    def read(self, timeout_s):
        return np.zeros((160, 160), np.uint16)  # or None if no frame came in time

    def close(self):
        pass


class AcmeMirror(MirrorDriver):
    actuators = 121

    def __init__(self, volts="100"):
        self.full_scale = float(volts)

    def apply(self, stroke_shares):  # from −1 to 1 of the device's range, already within the limits
        self.volts = self.full_scale * stroke_shares

    def close(self):
        pass
