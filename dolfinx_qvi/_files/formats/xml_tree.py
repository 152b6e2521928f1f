"""The elements of a user's XML file."""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from dolfinx_qvi._files.formats.source import as_text, decoded


def xml_root(data: bytes) -> Element:
    """The outermost element, whatever encoding the data have."""
    # Editors change the encoding, and leave the line that declares it.
    text = re.sub(r"^\s*(<\?xml.*?\?>)?", "", decoded(as_text(data)), count=1)
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"it is truncated, or is not XML ({error})") from None
