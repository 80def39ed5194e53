"""The command line, ``pp-mer``."""


def main() -> None:
    """Run the command line."""
    from pp_mer.cli.app import app
    from pp_mer.common.startup import raise_on_interrupt

    raise_on_interrupt()
    app(prog_name="pp-mer")
