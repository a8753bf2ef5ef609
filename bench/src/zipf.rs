//! Numbers drawn as the popularity of keys tends to be: a few very often, and most seldom.

/// Draws `n` with a chance in proportion to `1 / (n + 1)^exponent`.
pub struct Zipf {
    /// The weights up to and including each number.
    sums: Vec<f64>,
}

impl Zipf {
    /// For the numbers below `count`. With an exponent of zero they are uniform.
    pub fn new(count: u64, exponent: f64) -> Self {
        let sums = (1..=count).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-exponent);
            Some(*sum)
        });
        Self {
            sums: sums.collect(),
        }
    }

    /// The next number.
    pub fn draw(&self, random: &mut fastrand::Rng) -> u64 {
        let point = random.f64() * self.sums.last().unwrap_or(&0.0);
        self.sums.partition_point(|&sum| sum < point) as u64
    }
}

#[test]
fn numbers_come_as_often_as_their_weights_say() {
    let mut random = fastrand::Rng::with_seed(1);
    for (exponent, expected) in [(0.0, [36_667; 3]), (1.0, [60_000, 30_000, 20_000])] {
        let (zipf, mut counts) = (Zipf::new(3, exponent), [0_u32; 3]);
        (0..110_000).for_each(|_| counts[zipf.draw(&mut random) as usize] += 1);
        let mut errors = counts
            .iter()
            .zip(expected)
            .map(|(count, it)| count.abs_diff(it));
        assert!(errors.all(|error| error < 1000), "{counts:?}");
    }
}
