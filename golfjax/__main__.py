"""The entry of the `golfjax` command."""

import gc
from typing import NoReturn


def main() -> NoReturn:
    gc.disable()  # imports make many objects that live on, and searching them is slow
    from ._filling.command import cli

    cli.main()


if __name__ == "__main__":
    main()
