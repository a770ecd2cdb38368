"""Tables as people save them, and the manifest."""
