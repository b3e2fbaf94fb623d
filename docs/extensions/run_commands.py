"""Run the manual's shell blocks while it is built, so that none can go stale.

Each page's ``bash`` blocks run in order, in a folder of its own that starts with the sample files.
The class ``show-output`` prints what a block said. The class ``not-run`` is for installing and for
the network; its ``slr`` commands are still parsed.
"""

import os
import shlex
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

from docutils import nodes
from sphinx.util import logging

from slr_astropy.cli.parser import build_parser

DOCS = Path(__file__).parents[1]
WORK = DOCS / "_examples"
logger = logging.getLogger(__name__)


@cache
def sample_files():
    folder = WORK / "samples"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    subprocess.run([sys.executable, DOCS / "examples" / "make_samples.py"], cwd=folder, check=True)
    shutil.copy(DOCS / "examples" / "slr.config", folder)
    shutil.copy(DOCS / "examples" / "my_locus.py", folder)
    return folder


def run_block(block, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-e", "-c", block.astext()],
        cwd=folder,
        env=os.environ | {"PATH": path, "PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    if done.returncode != 0:
        logger.warning("exit status %d: %s", done.returncode, done.stdout, location=block)
    if "show-output" in block["classes"]:
        said = done.stdout.strip()
        output = nodes.literal_block(said, said, language="text", classes=["output"])
        block.parent.insert(block.parent.index(block) + 1, output)


def parse_block(block):
    for line in block.astext().replace("\\\n", " ").splitlines():
        if line.startswith("slr "):
            build_parser().parse_args(shlex.split(line)[1:])


def run_page(app, doctree):
    blocks = [own for own in doctree.findall(nodes.literal_block) if own.get("language") == "bash"]
    folder = WORK / app.env.docname
    shutil.rmtree(folder, ignore_errors=True)
    for block in blocks:
        if "not-run" in block["classes"]:
            parse_block(block)
            continue
        if not folder.exists():
            shutil.copytree(sample_files(), folder)
        run_block(block, folder)


def setup(app):
    # Before Sphinx looks for the pictures that the commands draw.
    app.connect("doctree-read", run_page, priority=100)
    return {"parallel_read_safe": False}
