"""Published tables, recomputed, with the published figures beside ours.

These modules serve `seesjax replicate`. They are users of the library, and no part of its API.
"""
