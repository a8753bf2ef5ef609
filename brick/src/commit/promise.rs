//! Works out the era before which this brick holds no write, which lets others forget (R11).

use dds_maps::Era;

use super::Participant;
use crate::local::Local;
use crate::store::LogPos;

#[derive(Default)]
pub struct Promise {
    kept: Era,
    /// True in memory already, and after a power cut once the log is synced this far.
    pending: Option<(Era, LogPos)>,
}

impl Promise {
    /// That no earlier prepare is accepted follows from the maps, which are on disk.
    pub fn renew(&mut self, commit: &Participant, local: &mut Local) -> Era {
        let (log, oldest) = (
            &mut local.store.log,
            local.maps.active().eras.oldest_accepted(),
        );
        if self.pending.is_none() && oldest > self.kept {
            let eras = commit
                .undecided
                .iter()
                .map(|(_, write)| write.reference.era);
            let era = eras.fold(oldest, Era::min);
            self.pending = (era > self.kept).then(|| (era, log.sync_in_background()));
        }
        if let Some((era, _)) = self.pending.take_if(|(_, end)| *end <= log.synced()) {
            self.kept = era;
        }
        self.kept
    }
}
