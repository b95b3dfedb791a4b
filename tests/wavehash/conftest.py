from tests.wavehash.site import user  # noqa: F401
