//! Chooses bricks for replicas, so that each gets an even share of every table.

use crate::{BrickId, ClusterMap, GroupId, IdMap, TableId};

/// How much of each table, and of all tables, each brick hosts.
#[derive(Default)]
pub struct Loads {
    by_table: IdMap<(BrickId, TableId), u64>,
    total: IdMap<BrickId, u64>,
}

impl Loads {
    /// The loads that `map` puts on its bricks.
    pub fn of(map: &ClusterMap) -> Self {
        let mut loads = Self::default();
        for (id, _, group) in map.groups().filter(|(_, table, _)| !table.is_closed) {
            group.hosts().for_each(|brick| loads.add(brick, id));
        }
        loads
    }

    fn add(&mut self, brick: BrickId, group: GroupId) {
        *self.by_table.entry((brick, group.table)).or_default() += group.partition.share();
        *self.total.entry(brick).or_default() += group.partition.share();
    }

    /// Gives one replica of `group` to the least loaded of `candidates`.
    pub fn place(
        &mut self,
        group: GroupId,
        candidates: impl Iterator<Item = BrickId>,
    ) -> Option<BrickId> {
        let brick = candidates.min_by_key(|&brick| {
            // Ties fall differently for each partition, so that a brick has many different fellows
            // and its recovery draws on all of them.
            let shuffle = fxhash::hash64(&(group.partition, brick)).swap_bytes();
            let of_table = self.by_table.get(&(brick, group.table));
            (of_table, self.total.get(&brick), shuffle)
        })?;
        self.add(brick, group);
        Some(brick)
    }

    /// Gives up to `replicas` replicas of `group` to different `candidates`.
    pub fn place_group(
        &mut self,
        group: GroupId,
        replicas: u8,
        candidates: &[BrickId],
    ) -> Vec<BrickId> {
        let mut chosen = Vec::new();
        for _ in 0..replicas {
            let free = candidates.iter().filter(|brick| !chosen.contains(*brick));
            let brick = self.place(group, free.copied());
            chosen.extend(brick);
        }
        chosen
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Partition;

    proptest! {
        #[test]
        fn bricks_differ_by_at_most_one_partition(
            bricks in 1u64..40, replicas in 1u8..6, count in 1u32..200,
        ) {
            let replicas = replicas.min(bricks as u8);
            let bricks: Vec<_> = (0..bricks).map(BrickId).collect();
            let partitions = Partition::cut_evenly(count);
            let mut loads = Loads::default();
            let mut hosted = vec![0; bricks.len()];
            for &partition in &partitions {
                let group = GroupId { table: TableId(1), partition };
                let mut chosen = loads.place_group(group, replicas, &bricks);
                chosen.sort();
                chosen.dedup();
                prop_assert_eq!(chosen.len(), usize::from(replicas));
                chosen.iter().for_each(|brick| hosted[brick.0 as usize] += partition.share());
            }
            let spread = hosted.iter().max().unwrap() - hosted.iter().min().unwrap();
            prop_assert!(spread <= partitions[0].share());
        }
    }

    #[test]
    fn small_tables_go_to_different_bricks() {
        let bricks = [1, 2, 3].map(BrickId);
        let mut loads = Loads::default();
        let mut homes = [1, 2, 3].map(|table| {
            let (table, partition) = (TableId(table), Partition::ROOT);
            loads.place_group(GroupId { table, partition }, 1, &bricks)[0]
        });
        homes.sort();
        assert_eq!(homes, bricks);
    }
}
