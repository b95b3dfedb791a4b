"""This module tells whether a folder lies on a file system that several computers share. It works on Linux only."""

import os
from pathlib import Path

_MOUNTS = Path("/proc/self/mountinfo")
# These are Linux's names of the types, without the prefix "fuse." of file systems that run in user space.
_SHARED = {
    *("nfs", "nfs4", "cifs", "smb3", "smbfs", "afs", "coda", "ncpfs", "davfs", "sshfs", "curlftpfs", "gvfsd-fuse"),
    *("beegfs", "ceph", "ceph-fuse", "gfs2", "glusterfs", "gpfs", "lustre", "mfs", "ocfs2", "panfs", "pvfs2", "wekafs"),
    *("blobfuse", "blobfuse2", "gcsfuse", "juicefs", "rclone", "s3fs"),  # These are object stores.
    # These share a folder of a virtual machine's host.
    *("9p", "drvfs", "grpcfuse", "prl_fs", "vboxsf", "virtiofs", "vmhgfs-fuse"),
}


def network_file_system(folder: Path) -> str | None:
    """Return the type of the folder's file system, such as nfs4, if the type is known to be shared, and else None."""
    try:
        mounts, device = _MOUNTS.read_text("utf-8", "replace"), folder.stat().st_dev
    except OSError:
        return None
    for line in mounts.splitlines():
        mount, _, source = line.partition(" - ")
        if mount.split()[2:3] == [f"{os.major(device)}:{os.minor(device)}"]:
            kind = source.partition(" ")[0]
            return kind if kind.removeprefix("fuse.") in _SHARED else None
    return None
