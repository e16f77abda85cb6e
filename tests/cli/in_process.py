import typer.main

from texjax.cli.commands import app


def run(line):
    """Run a command, as a string or as words, in this process, so that it shares compiled code."""
    words = line.split() if isinstance(line, str) else list(map(str, line))
    typer.main.get_command(app).main(words, standalone_mode=False)
