"""The warning and the errors that the package raises."""


class SamplingWarning(UserWarning):
    """The draws of a run may not represent the posterior."""


class ModelError(ValueError):
    """The model or its data cannot be sampled. The message names the site and the cure."""


class CheckpointError(ValueError):
    """A checkpoint cannot continue this run. It has been left untouched."""
