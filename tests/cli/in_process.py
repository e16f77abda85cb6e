import typer.main

from texjax.cli.commands import app


def run(line):
    """In this process, to share compiled code. `test_command.py` covers the rest."""
    typer.main.get_command(app).main(line.split(), standalone_mode=False)
