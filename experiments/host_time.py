"""Run a hetinc command, and write down the CPU seconds that it spends outside compiled programs.

That work (imports, reading, first stages, figures) stays on the host when the programs run on a GPU. So it is
the least that the command could take there, if the host's cores are like these. `commands.py` calls this as:

    python host_time.py ANSWER_FILE fit MODEL FILE ...
"""

import sys
import threading
import time
from pathlib import Path

from hetinc.runtime.source import running_a_command
from hetinc.runtime.startup import sparing_imports


def main() -> None:
    answer, *arguments = sys.argv[1:]
    in_other_threads: list[float] = []  # Python's own. Those of XLA are not counted.
    in_programs: list[float] = []

    with running_a_command(), sparing_imports():  # as the command itself begins
        from hetinc.cli.main import main as command
        from hetinc.runtime import programs

        def timed(function, seconds):
            def call(*arguments):
                start = time.thread_time()
                try:
                    return function(*arguments)
                finally:
                    seconds.append(time.thread_time() - start)

            return call

        programs._execute = timed(programs._execute, in_programs)
        threading.Thread.run = timed(threading.Thread.run, in_other_threads)
        try:
            command(arguments)
        finally:
            Path(answer).write_text(str(time.thread_time() + sum(in_other_threads) - sum(in_programs)))


if __name__ == "__main__":
    main()
