//! Plots in the markup of the status page, whose style sheet draws them. They need no script.

use std::fmt::Write;

/// `class` picks the colour and the dashes.
pub struct Series<'a> {
    pub class: &'a str,
    pub label: &'a str,
    pub points: Vec<(f64, f64)>,
    pub filled: bool,
}

#[derive(Clone, Copy)]
pub struct Axis {
    from: f64,
    to: f64,
    logarithmic: bool,
    format: fn(f64) -> String,
}

impl Axis {
    /// From 0 to the next number that is round, and whose half is too.
    pub fn up_to(value: f64, format: fn(f64) -> String) -> Self {
        let decade = 10f64.powf(value.max(1e-9).log10().floor());
        let rounds = [1.0, 1.2, 1.6, 2.0, 2.4, 3.0, 4.0, 5.0, 6.0, 8.0].map(|round| round * decade);
        let to = rounds.into_iter().find(|&round| round >= value).unwrap_or(10.0 * decade);
        Self::linear(to, format)
    }

    pub fn linear(to: f64, format: fn(f64) -> String) -> Self {
        Self { from: 0.0, to, logarithmic: false, format }
    }

    pub fn logarithmic(from: f64, to: f64, format: fn(f64) -> String) -> Self {
        Self { from, to, logarithmic: true, format }
    }

    fn share(&self, value: f64) -> f64 {
        let scale = |value: f64| if self.logarithmic { value.ln() } else { value };
        (scale(value) - scale(self.from)) / (scale(self.to) - scale(self.from))
    }

    fn labels(&self, name: &str) -> String {
        let (from, to) = (self.from, self.to);
        let middle = if self.logarithmic { (from * to).sqrt() } else { (from + to) / 2.0 };
        let labels =
            [from, middle, to].map(|value| format!("<span>{}</span>", (self.format)(value)));
        format!(r#"<div class="axis {name}">{}</div>"#, labels.concat())
    }
}

/// Points beyond the right edge are left out.
pub fn figure(name: &str, series: &[Series], x: Axis, y: Axis) -> String {
    let (mut paths, mut keys) = (String::new(), String::new());
    for Series { class, label, points, filled } in series {
        let places = points.iter().map(|&(across, up)| (x.share(across), 1.0 - y.share(up)));
        let places: Vec<_> = places.filter(|&(across, _)| across <= 1.0001).collect();
        let Some((start, _)) = places.first() else { continue };
        let line: Vec<_> =
            places.iter().map(|(across, down)| format!("{across:.4},{down:.4}")).collect();
        let line = line.join("L");
        if *filled {
            let _ = write!(paths, r#"<path class="area {class}" d="M{line}V1H{start:.4}Z"/>"#);
        }
        let _ = write!(paths, r#"<path class="{class}" d="M{line}"/>"#);
        let _ = write!(keys, r#"<span class="key {class}">{label}</span> "#);
    }
    format!(
        r#"<figure><figcaption><span class="name">{name}</span>{keys}</figcaption>
<div class="plot">{}<svg viewBox="0 0 1 1" preserveAspectRatio="none" aria-hidden="true">
<path class="grid" d="M0,0H1M0,.5H1M0,1H1M0,0V1M.5,0V1M1,0V1"/>{paths}</svg>{}</div></figure>"#,
        y.labels("y"),
        x.labels("x"),
    )
}
