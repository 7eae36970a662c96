"""Every use of yt's private parts, and of behaviour that yt does not document.

Tests pin each of them, so that a new release of yt tells us what to mend, and it is all here.
The exception is ``snapshot/formats/``, whose classes extend yt's frontends.
"""
