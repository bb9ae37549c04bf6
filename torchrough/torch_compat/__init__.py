"""Every private name of torch that is used outside `compiler/`.

A name that is gone must break neither the import nor a plain eager solve. So each has a public fallback, or else
raises `UnsupportedTorch` when a feature calls it.
"""
