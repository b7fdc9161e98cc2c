"""Make the table of contents from the lists of links in index.md, which can then be plain Markdown."""

import re


def add_contents(app, name, source):
    if name == app.config.root_doc:
        for caption, text in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", source[0], flags=re.M):
            pages = re.findall(r"^- \[(.*?)\]\((.*?)\.md\)", text, flags=re.M)
            entries = "".join(f"{title} <{page}>\n" for title, page in pages)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def setup(app):
    app.connect("source-read", add_contents)
