"""Reading a report and its figures back."""

from html.parser import HTMLParser


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.parts = set(), [], []
        self.source = (folder / "report.html").read_text("utf-8")
        self.feed(self.source)
        self.text = "\n".join(self.parts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.parts += [data.strip()] if data.strip() else []


def figures(folder):
    return {path.name for path in (folder / "figures").iterdir()}


def line(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_data()
