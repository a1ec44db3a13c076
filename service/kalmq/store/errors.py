"""What a store can refuse. Each text is ready to show, and holds no password."""


class StoreError(OSError):
    """The store cannot be used: it is damaged, too new, in use, or out of reach."""


class StoreUnavailable(StoreError):
    """An operation failed for a cause that may pass, such as a full disk. It can be tried again."""


class StoreInUse(StoreError):
    """Another daemon runs on this store."""


class Fenced(StoreError):
    """A newer writer has claimed one of this writer's partitions. This one must stop."""


class NoStore(StoreError):
    """No daemon has created it yet."""
