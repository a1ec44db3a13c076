"""How the compiler refuses."""


class KernelError(Exception):
    """A kernel does something for which machine code could not give Python's result."""

    def __init__(self, text: str, line: int | None = None) -> None:
        """Without a line, it is that of the statement being compiled."""
        super().__init__(text)
        self.line = line
