"""Takes a row or a few for each of many streams in one compiled call, until one of them needs a look."""
