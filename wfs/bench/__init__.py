"""What the hardware is: the bench file, the pupil, the lenslets, the detector and the mirror.

May import: `wfs`, `wfs.files`, `wfs.frames`, `wfs.compiled`, `wfs.kernels`.
"""
