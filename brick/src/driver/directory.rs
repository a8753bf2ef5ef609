//! A brick's directory on a real file system.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::num::NonZeroUsize;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::UNIX_EPOCH;

use lru::LruCache;
use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};
use rustix::io::Errno;
use xxhash_rust::xxh3::xxh3_64;

use super::direct;
use crate::{DiskError, DiskJob, DiskOp, Fatal, FileId, Files, Host};

/// An unreadable sector costs no more than the block around it.
const BLOCK_BYTES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Access {
    Cached,
    Direct,
}

pub struct Directory {
    path: PathBuf,
    /// Holds the lock that keeps a second brick out.
    handle: File,
    open: Mutex<LruCache<(FileId, Access), Arc<File>>>,
    uses_page_cache: bool,
}

/// Creates `path` and its missing parents, so that they survive a power cut.
fn create_durably(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.exists()) else {
        return Ok(());
    };
    create_durably(parent)?;
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)?;
    File::open(parent)?.sync_all()
}

/// A bad sector, or a file system whose own checksum fails.
pub fn is_unreadable(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::BADMSG))
}

impl Directory {
    /// Creates it if need be, and locks it. At most `open_files` of its files stay open.
    pub fn open(path: &Path, open_files: usize) -> Result<Self, Fatal> {
        let unusable = |error: io::Error| Fatal::Setting(format!("cannot use {path:?}: {error}"));
        let absolute = std::path::absolute(path).map_err(unusable)?;
        let handle = create_durably(&absolute)
            .and_then(|()| File::open(path))
            .map_err(unusable)?;
        if !handle.metadata().map_err(unusable)?.is_dir() {
            return Err(unusable(ErrorKind::NotADirectory.into()));
        }
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Fatal::DirectoryInUse,
            TryLockError::Error(error) => unusable(error),
        })?;
        let capacity = NonZeroUsize::new(open_files).unwrap_or(NonZeroUsize::MIN);
        Ok(Self {
            path: absolute,
            handle,
            open: Mutex::new(LruCache::new(capacity)),
            uses_page_cache: true,
        })
    }

    pub fn host(&self) -> io::Result<Host> {
        // Where the system names no boot, every start counts as one after a power cut.
        let boot = fs::read("/proc/sys/kernel/random/boot_id").map(|id| xxh3_64(&id));
        let metadata = self.handle.metadata()?;
        let born = metadata
            .created()
            .ok()
            .and_then(|it| it.duration_since(UNIX_EPOCH).ok());
        Ok(Host {
            boot: boot.or_else(|_| dds_wire::world::seed())?,
            directory: metadata.ino() ^ born.map_or(0, |born| born.as_nanos() as u64),
        })
    }

    fn cache(&self) -> MutexGuard<'_, LruCache<(FileId, Access), Arc<File>>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn opened(
        &self,
        key: (FileId, Access),
        open: impl FnOnce(&Path) -> io::Result<File>,
    ) -> io::Result<Arc<File>> {
        if let Some(file) = self.cache().get(&key) {
            return Ok(Arc::clone(file));
        }
        let file = Arc::new(open(&self.path.join(key.0.to_string()))?);
        self.cache().put(key, Arc::clone(&file));
        Ok(file)
    }

    fn file(&self, id: FileId, create: bool) -> io::Result<Arc<File>> {
        self.opened((id, Access::Cached), |path| {
            OpenOptions::new()
                .read(true)
                .write(true)
                .create(create)
                .open(path)
        })
    }

    fn close(&self, id: FileId) {
        self.cache().pop(&(id, Access::Cached));
        self.cache().pop(&(id, Access::Direct));
    }

    pub fn uses_page_cache(&self) -> bool {
        self.uses_page_cache
    }

    /// Only after replay, which must see the pages that a failed sync has left unwritten.
    pub fn leave_page_cache(&mut self) -> Result<(), DiskError> {
        self.uses_page_cache = false;
        for (id, _) in Files::list(&mut &*self)? {
            self.file(id, false).iter().for_each(|it| direct::evict(it));
        }
        Ok(())
    }

    fn sync(&self, id: FileId) -> io::Result<()> {
        let file = self.file(id, false)?;
        file.sync_data()?;
        if !self.uses_page_cache {
            direct::evict(&file);
        }
        Ok(())
    }

    fn allocate(&self, id: FileId, bytes: u64) -> io::Result<()> {
        // The open one may have been deleted under us.
        self.close(id);
        let file = self.file(id, true)?;
        let before = file.metadata()?.len();
        let reserved = match fallocate(&file, FallocateFlags::empty(), 0, bytes) {
            Err(Errno::OPNOTSUPP) => {
                file.write_all_at(&vec![0; bytes.saturating_sub(before) as usize], before)
            }
            result => result.map_err(io::Error::from),
        };
        if reserved.is_err() {
            // What was reserved before the failure would take the last room from everything else.
            let _ = file.set_len(before);
        }
        reserved
            .and_then(|()| file.sync_all())
            .and_then(|()| self.handle.sync_all())
    }

    fn read(&self, id: FileId, offset: u64, bytes: usize) -> io::Result<Vec<u8>> {
        // The ordinary way deals with bad sectors, and with file systems that have no other.
        if !self.uses_page_cache
            && matches!(id, FileId::Log(_))
            && let Ok(file) = self.opened((id, Access::Direct), direct::open)
            && let Ok(read) = direct::read_from(&file, offset, bytes)
            && read.len() == bytes
        {
            return Ok(read);
        }
        let file = match self.file(id, false) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            file => file?,
        };
        let (mut buffer, mut filled, mut step) = (vec![0; bytes], 0, bytes);
        while filled < bytes {
            let end = bytes.min(filled + step);
            match file.read_at(&mut buffer[filled..end], offset + filled as u64) {
                Ok(0) => break,
                Ok(read) => filled += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if !is_unreadable(&error) => return Err(error),
                Err(_) if step > BLOCK_BYTES => step = BLOCK_BYTES,
                Err(_) => filled = end,
            }
        }
        buffer.truncate(filled);
        Ok(buffer)
    }

    pub fn run_job(&self, job: &mut DiskJob) -> Result<(), DiskError> {
        let bypasses_cache = job.bypasses_cache();
        job.ops.iter_mut().try_for_each(|op| {
            // Some file systems have only ordinary reads.
            if let DiskOp::Read {
                file,
                offset,
                bytes,
                into,
            } = op
                && bypasses_cache
                && let Ok(read) = direct::read(&self.path.join(file.to_string()), *offset, *bytes)
            {
                *into = read;
                return Ok(());
            }
            self.run(op)
        })
    }

    pub fn run(&self, op: &mut DiskOp) -> Result<(), DiskError> {
        let (verb, file, result) = match *op {
            DiskOp::Allocate { file, bytes } => ("reserve", file, self.allocate(file, bytes)),
            DiskOp::Write {
                file,
                offset,
                ref bytes,
            } => {
                let written = self
                    .file(file, false)
                    .and_then(|it| it.write_all_at(bytes, offset));
                ("write", file, written)
            }
            DiskOp::Sync(file) => ("sync", file, self.sync(file)),
            DiskOp::Read {
                file,
                offset,
                bytes,
                ref mut into,
            } => (
                "read",
                file,
                self.read(file, offset, bytes).map(|bytes| *into = bytes),
            ),
            DiskOp::Delete(file) => {
                let removed = fs::remove_file(self.path.join(file.to_string()));
                self.close(file);
                ("delete", file, removed)
            }
        };
        let path = || self.path.join(file.to_string());
        result.map_err(|error| DiskError(format!("cannot {verb} {:?}: {error}", path())))
    }
}

impl Files for &Directory {
    fn list(&mut self) -> Result<Vec<(FileId, u64)>, DiskError> {
        let mut files = Vec::new();
        let listed = fs::read_dir(&self.path).and_then(|mut entries| {
            entries.try_for_each(|entry| {
                let entry = entry?;
                if let Some(id) = entry.file_name().to_str().and_then(FileId::parse) {
                    files.push((id, fs::metadata(entry.path())?.len()));
                }
                Ok(())
            })
        });
        // A brick that was killed may have left names that are not on disk yet.
        let listed = listed.and_then(|()| self.handle.sync_all());
        listed.map_err(|error| DiskError(format!("cannot list {:?}: {error}", self.path)))?;
        files.sort_unstable();
        Ok(files)
    }

    fn run(&mut self, op: &mut DiskOp) -> Result<(), DiskError> {
        Directory::run(self, op)
    }

    fn read_ahead(&mut self, file: FileId) {
        let _ = self
            .file(file, false)
            .map(|it| fadvise(&it, 0, None, Advice::WillNeed));
    }
}
