"""Line breaks inside quoted fields."""

import re
from collections.abc import Iterable, Iterator


def join_quoted(blocks: Iterable[bytes], delimiter: str, max_record: int) -> Iterator[bytes]:
    """Turn each break inside quotes into a space, and add it after its record, so that line numbers stay.

    The blocks hold whole lines. A quote that nothing closes within `max_record` bytes is an ordinary letter.
    """
    mark = re.escape(delimiter.encode())
    # Before Python 3.11.5, a possessive repeat goes wrong after a failed try, unless its group is atomic.
    inside = rb' *+"(?>[^"]++|"")*+'
    field = rb'(?:%b" *+\r?|(?! *")[^%b\n]*+)' % (inside, mark)
    record = re.compile(rb"[#%%][^\n]*+\n|(?>%b%b)*+%b\n" % (field, mark, field))
    unfinished = re.compile(rb"(?>%b%b)*+%b\Z" % (field, mark, inside))

    def joined(text: bytes, more_follows: bool) -> tuple[bytes, bytes]:
        pieces, at = [], 0
        while (quote := text.find(b'"', at)) >= 0:
            start = max(text.rfind(b"\n", at, quote) + 1, at)
            pieces.append(text[at:start])
            if match := record.match(text, start, start + max_record):
                breaks = match[0].count(b"\n")
                pieces.append(
                    re.sub(rb"\r?\n", b" ", match[0][:-1]) + b"\n" * breaks if breaks > 1 else match[0]
                )
                at = match.end()
            elif more_follows and len(text) - start < max_record and unfinished.match(text, start):
                return b"".join(pieces), text[start:]
            else:
                at = text.find(b"\n", start) + 1 or len(text)
                pieces.append(text[start:at])
        return b"".join(pieces) + text[at:], b""

    pending = b""
    for block in blocks:
        ready, pending = joined(pending + block, more_follows=True)
        yield ready
    yield joined(pending, more_follows=False)[0]
