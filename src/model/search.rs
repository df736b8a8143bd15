//! Root finding.

/// The point between `low` and `high` where `below` turns from true to false.
pub fn bisect(mut low: f64, mut high: f64, steps: u32, below: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..steps {
        let middle = (low + high) / 2.0;
        *(if below(middle) { &mut low } else { &mut high }) = middle;
    }
    (low + high) / 2.0
}

/// [`bisect`] for a positive point of unknown magnitude.
pub fn bisect_magnitude(below: impl Fn(f64) -> bool) -> f64 {
    bisect(-100.0, 100.0, 56, |exponent| below(exponent.exp())).exp()
}
