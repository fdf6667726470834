"""MkDocs hooks: the README as the front page, the API reference from the docstrings, and formulas as MathML."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
FOLDERS = ["grid", "kernels", "dynamics", "optim", "training", "theory", "studies", "_support"]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    stub = (ROOT / "opinion_torch" / "__init__.pyi").read_text("utf-8")
    names = re.findall(r"from \.(\S+) import (\w+)", stub)
    names.sort(key=lambda name: FOLDERS.index(name[0].split(".")[0]))
    paths = [f"opinion_torch.{module}.{name}" for module, name in names]
    for part in ("toolkit", "studies"):
        entries = [f"::: {path}" for path in paths if (".studies." in path) == (part == "studies")]
        head = (
            f"# API of the {part}\n\nEvery name is at the top of the package: `import opinion_torch as ot`."
        )
        files.append(File.generated(config, f"api-{part}.md", content="\n\n".join([head, *entries])))


def on_page_markdown(markdown, **_):
    """Turn GitHub's math blocks into those of Arithmatex."""
    return re.sub(r"```math\n(.*?)\n```", r"$$\n\1\n$$", markdown, flags=re.DOTALL)


def on_page_content(content, **_):
    """Render formulas now, so that the site needs no script from elsewhere."""

    def formula(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(
        r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', formula, content, flags=re.DOTALL
    )
