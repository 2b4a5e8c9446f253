"""What a terminal shows while kernels compile."""

import io
import logging

from rich.console import Console

from covmap.cli import console


def test_the_bar_counts_the_kernels_that_compile_until_it_advances(monkeypatch):
    terminal = io.StringIO()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(console, "_errors", Console(file=terminal, force_terminal=True, width=120))

    def shown(kernels, done):
        with console.session() as progress:
            progress("Mapping", 0, 4)
            for _ in range(kernels):
                logging.getLogger("covmap.compile").info("Compiling.")
            if done:
                progress("Mapping", done, 4)
        return terminal.getvalue().rpartition("Mapping")[2]

    assert "compiling kernel 3" in shown(3, 0)
    assert terminal.getvalue().count("Compiling.") == 1
    assert "compiling" not in shown(3, 1)
