"""The command line, ``pp-mer``."""


def main() -> None:
    """Run the command line."""
    from pp_mer.cli.commands import app

    app(prog_name="pp-mer")
