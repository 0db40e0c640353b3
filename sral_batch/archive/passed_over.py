"""The names of the folders that file servers, desktops and tools keep for themselves.

They hold deleted products, snapshots, old versions and unfinished copies, none of which belongs to the archive. Only a
name that a person would not choose is listed: a folder that is wrongly passed over would hide products in silence.
"""

import re

NAMES = {
    "Synology": (
        "#recycle", "#snapshot", "#SynoRecycle", "@eaDir", "@tmp", "@sharebin", "@sharesnap",
        ".SynologyWorkingDirectory",
    ),
    "QNAP": ("@Recycle", "@Recently-Snapshot", "@__thumb", ".streams", "Network Recycle Bin", ".Qsync"),
    "Other file servers": ("@Recycle.bin", ".Recycle.Bin", "trashbox", ".wdmc", ".minio.sys"),
    "NetApp, Isilon, HDFS": (".snapshot", "~snapshot"),
    "ZFS": (".zfs",),
    "Btrfs, snapper, GPFS": (".snapshots", "@snapshots", "timeshift-btrfs"),
    "Ceph, Lustre, Gluster": (".snap", ".lustre", ".glusterfs"),
    "Samba, Netatalk": (".recycle", ".recycled", ".recyclebin", ".deleted", ".AppleDouble", "Network Trash Folder"),
    "Windows": ("$RECYCLE.BIN", "RECYCLER", "System Volume Information", "DfsrPrivate"),
    "macOS": (
        "__MACOSX", ".TemporaryItems", ".DocumentRevisions-V100", ".Spotlight-V100", ".fseventsd", ".MobileBackups",
        "Backups.backupdb",
    ),
    "fsck": ("lost+found",),
    "Syncthing": (".stversions", ".stfolder"),
    "Dropbox": (".dropbox.cache",),
    "Nextcloud, ownCloud": ("files_trashbin", "files_versions"),
    "Resilio": (".sync", ".SyncArchive", ".SyncTrash"),
    "Google Drive, MEGA, GoodSync": (".tmp.drivedownload", ".tmp.driveupload", ".debris", "_gsdata_"),
    "rsync, rdiff-backup": (".~tmp~", ".rsync-partial", ".rsync-tmp", "rdiff-backup-data"),
    "Hadoop": ("_temporary", ".staging"),
    "Other tools": (".git", ".hg", ".svn", ".ipynb_checkpoints", ".snakemake", ".sral-batch"),
}  # fmt: skip
PATTERNS = {
    "freedesktop, macOS, Hadoop, Gluster": r"\.trash.*",
    "QNAP": r"\.@.+|network recycle bin \d+",
    "Samba's shadow copies": r"@gmt-\d{4}\.\d\d\.\d\d-\d\d\.\d\d\.\d\d",
    "Dell's checkpoints": r"\.ckpt(_.*)?",
    "EOS's versions": r"\.sys\.[av]#\..*",
    "chkdsk": r"found\.\d{3}",
    "Unison": r"\.unison(\..*)?",
    "Hive, Spark, DistCp": r"\.(hive-staging|spark-staging|distcp\.tmp).*",
}
"""In lower case."""

_NAMES = frozenset(name.lower() for names in NAMES.values() for name in names)
_PATTERN = re.compile("|".join(PATTERNS.values()), re.DOTALL)


def is_passed_over(folder_name: str) -> bool:
    """Whether a folder of this name, in any letter case, is a bin, a snapshot, or a tool's versions or staging area."""
    name = folder_name.lower()
    return name in _NAMES or _PATTERN.fullmatch(name) is not None


def is_home_trash(path: str) -> bool:
    """Whether a path is the freedesktop bin of a home folder. Its name alone could be a user's own."""
    return path.endswith("/.local/share/Trash")
