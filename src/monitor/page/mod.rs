//! The status page, as one document that needs nothing but `status.json`.

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::digest::{SHA256, digest};

const TEMPLATE: &str = include_str!("index.html");
pub const STYLE: &str = include_str!("style.css");
/// Each after those that it imports.
const MODULES: [&str; 6] = [
    include_str!("dom.js"),
    include_str!("format.js"),
    include_str!("plot.js"),
    include_str!("node.js"),
    include_str!("lane.js"),
    include_str!("app.js"),
];

pub struct Page {
    pub html: String,
    /// The `Content-Security-Policy` under which only this page's own script and style run.
    pub policy: String,
}

impl Page {
    pub fn assemble() -> Self {
        // Joined into one module, they see each other without their imports.
        let lines = MODULES.iter().flat_map(|module| module.split_inclusive('\n'));
        let script: String = lines.filter(|line| !line.starts_with("import ")).collect();
        let html = TEMPLATE
            .replace("<style></style>", &format!("<style>{STYLE}</style>"))
            .replace("</script>", &format!("{script}</script>"));
        let hash = |text: &str| BASE64_STANDARD.encode(digest(&SHA256, text.as_bytes()));
        let policy = format!(
            "default-src 'none'; script-src 'sha256-{}'; style-src 'sha256-{}'; img-src data:; \
             connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
            hash(&script),
            hash(STYLE),
        );
        Self { html, policy }
    }
}
