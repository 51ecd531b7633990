"""The base class of the package's dispatch modes, which intercept ATen operations.

``TorchDispatchMode`` is private to torch and may move, so import this module only when needed.
"""

from torch.utils._python_dispatch import TorchDispatchMode


class DispatchMode(TorchDispatchMode):
    """A ``TorchDispatchMode`` that does not import Dynamo."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Guarding against Dynamo would import it, which takes seconds.
