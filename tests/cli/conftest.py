import shlex

import pytest

from yt_tessvel._cli.main import main


@pytest.fixture
def run(box_file, scratch, capsys):
    """Run a command line in an empty folder, with BOX for the snapshot."""

    def run(line):
        status = main([str(box_file) if word == "BOX" else word for word in shlex.split(line)])
        return (status, *capsys.readouterr())

    return run
