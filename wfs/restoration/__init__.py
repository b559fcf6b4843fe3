"""The paper's data-collection schemes: stored images and a list of constraints in, wavefronts and objects out."""
