"""Find the examples in a page of the manual, and run a tutorial's as its reader would.

A tutorial is a sequence of fenced blocks, each of which names its language:

- `python` blocks run in order, and share their variables.
- Each line of an `sh` block is a command.
- A `yaml` block is saved under the name that the comment in its first line gives.
- A `text` block shows what the block before it prints.
"""

import io
import json
import re
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from torchlda.cli import main

ROOT = Path(__file__).parents[1]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
FENCE = re.compile(
    r"^(?P<indent> *)```(?P<language>[^\n]*)\n(?P<code>.*?)^(?P=indent)```$",
    re.DOTALL | re.MULTILINE,
)


@dataclass(frozen=True)
class Block:
    """A fenced block. Its `code` lies between the characters `start` and `end` of the page."""

    language: str
    code: str
    start: int
    end: int


def blocks_of(page: Path) -> list[Block]:
    """Return the fenced blocks of `page`, in order, without the indent of their fences."""
    blocks = []
    for fence in FENCE.finditer(page.read_text(encoding="utf-8")):
        lines = fence["code"].splitlines(keepends=True)
        code = "".join(line.removeprefix(fence["indent"]) for line in lines)
        blocks.append(Block(fence["language"], code, *fence.span("code")))
    return blocks


def commands_of(block: Block) -> list[list[str]]:
    """Return the words of each command in an `sh` block, without comments."""
    lines = block.code.replace("\\\n", " ").splitlines()
    commands = [shlex.split(line, comments=True) for line in lines]
    return [words for words in commands if words]


def run_tutorial(page: Path, visit: Callable[[str], None]) -> dict[Block, str]:
    """Run the tutorial `page` in the working folder.

    Args:
        page: The tutorial's Markdown file.
        visit: It is called with the address of each TensorBoard, while that is running.

    Returns:
        What was really printed, for each `text` block.
    """
    variables = {"__name__": "tutorial"}
    outputs = {}
    printed = io.StringIO()
    for block in blocks_of(page):
        if block.language == "text":
            outputs[block] = printed.getvalue()
            continue
        printed = io.StringIO()
        with redirect_stdout(printed):
            _run_block(block, variables, visit)
    return outputs


def tensorboard_data(address: str, route: str) -> dict | list:
    """Return what the TensorBoard at `address` serves under `data/route`."""
    without_proxy = build_opener(ProxyHandler({}))
    with without_proxy.open(f"{address}data/{route}", timeout=60) as response:
        return json.load(response)


def _run_block(block: Block, variables: dict, visit: Callable[[str], None]) -> None:
    if block.language == "python":
        exec(block.code, variables)
    elif block.language == "yaml":
        name = block.code.splitlines()[0].removeprefix("# ")
        Path(name).write_text(block.code, encoding="utf-8")
    elif block.language == "sh":
        for words in commands_of(block):
            _run_command(words, visit)
    else:
        raise ValueError(f"A tutorial cannot have a block in the language {block.language!r}.")


def _run_command(words: list[str], visit: Callable[[str], None]) -> None:
    program, *arguments = words
    if program == "torchlda":
        # A process of its own would spend several seconds on importing PyTorch again.
        status = main(arguments)
        if status != 0:
            raise RuntimeError(f"`{shlex.join(words)}` exited with {status}.")
    elif program == "tensorboard":
        with _tensorboard(arguments) as address:
            visit(address)
    else:
        print(subprocess.check_output(words, text=True), end="")


@contextmanager
def _tensorboard(arguments: list[str]) -> Iterator[str]:
    """Serve TensorBoard on a free port of this computer, and yield its address."""
    command = [sys.executable, "-m", "tensorboard.main", *arguments, "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            yield _announced_address(server)
        finally:
            server.terminate()


def _announced_address(server: subprocess.Popen) -> str:
    """Wait until TensorBoard prints its address, and return that."""
    messages = ""
    for line in server.stderr:
        messages += line
        address = re.search(r"http://localhost:\d+/", line)
        if address:
            return address[0]
    raise RuntimeError(f"TensorBoard did not start:\n{messages}")
