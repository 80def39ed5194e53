"""The command line, ``pp-mer``."""


def main() -> None:
    """Run the command line."""
    from pp_mer.cli.app import app

    app(prog_name="pp-mer")
