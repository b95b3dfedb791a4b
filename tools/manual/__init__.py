"""What the manual is made with: the parts of `tools/pictures`, and a hook for MkDocs."""
