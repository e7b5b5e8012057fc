"""What MkDocs needs to add the pages that lie outside `docs/`, and to list every public method."""

import os
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

DOCS = Path(__file__).resolve().parent
# Each by its name on the site.
OUTSIDE = {
    "index.md": DOCS.parent / "README.md",
    "models.md": DOCS.parent / "torchdiva/nn/trained/README.md",
}


def on_files(files, config):
    for name, path in OUTSIDE.items():
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    """Links are written for the repository, and the site has all pages in one folder."""
    folder = Path(page.file.abs_src_path).parent
    names = {path: name for name, path in OUTSIDE.items()}

    def on_site(link):
        target = (folder / link[0]).resolve()
        return names.get(target) or Path(os.path.relpath(target, DOCS)).as_posix()

    return re.sub(r"(?<=]\()[\w./-]+\.\w+(?=[)#])", on_site, markdown)


class ShowEveryMethod(griffe.Extension):
    """Lists methods without a docstring too. `show_if_no_docstring` would add every variable."""

    def on_instance(self, *, obj, **_):
        if obj.docstring is None and (obj.is_function or "property" in obj.labels):
            obj.docstring = griffe.Docstring("", parent=obj)
