"""Run the tutorials and store their outputs, kept small: `python docs/scripts/store_tutorials.py [NAME ...]`."""

import base64
import io
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parent.parent.parent / "tutorials"


def tidy(output: dict) -> None:
    if "text" in output:  # Progress bars, and the place that a warning came from.
        text = re.sub(r"(?m)^.*(\r|the data \[[\d:]+\])|^.*TqdmWarning.*\n.*\n", "", output["text"])
        output["text"] = re.sub(r"(?m)^\S+\.py:\d+: (\w+Warning: .*\n)(  .*\n)?", r"\1", text).lstrip()
    data = output.get("data", {})
    data.pop("text/html", None)
    if "image/png" in data:
        picture = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))).convert("RGB")
        picture.thumbnail((1100, 1100))
        picture.quantize(128, Image.Quantize.FASTOCTREE).save(packed := io.BytesIO(), "png", optimize=True)
        data["image/png"] = base64.b64encode(packed.getvalue()).decode()


def main() -> None:
    for path in [FOLDER / f"{name}.ipynb" for name in sys.argv[1:]] or sorted(FOLDER.glob("*.ipynb")):
        notebook = NotebookClient(
            nbformat.read(path, 4), timeout=600, record_timing=False, coalesce_streams=True
        ).execute()
        for cell in notebook.cells:
            for output in cell.get("outputs", ()):
                tidy(output)
            if "outputs" in cell:
                cell["outputs"] = [output for output in cell["outputs"] if output.get("text") != ""]
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
