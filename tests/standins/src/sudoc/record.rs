//! A bibliographic record.

/// What a record describes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Medium {
    /// An electronic resource.
    #[default]
    Electronic,
    /// A printed one.
    Print,
}

/// A record. Empty text means that it lacks the field.
#[derive(Clone, Debug, Default)]
pub struct Record {
    /// Its number.
    pub ppn: String,
    /// The first character of field 008.
    pub medium: Medium,
    /// Whether it is a periodical, and not a monograph.
    pub serial: bool,
    /// Its ISSN or ISBN.
    pub identifier: String,
    /// Its DOI.
    pub doi: String,
    /// 200 `$a`.
    pub title: String,
    /// 214 `$d`.
    pub year: String,
    /// 214 `$c`, of a distributor.
    pub distributor: String,
    /// 856 `$u`.
    pub url: String,
    /// 452 `$0`: the electronic records of a print one.
    pub electronic_versions: Vec<String>,
    /// The services leave it out, and its XML is still served.
    pub deleted: bool,
}

pub(super) fn identifier_term(identifier: &str) -> String {
    format!("id:{}", identifier.replace(['-', ' '], "").to_uppercase())
}

pub(super) fn text_term(kind: &str, text: &str) -> String {
    format!("{kind}:{}", text.to_lowercase())
}

impl Record {
    pub(super) fn terms(&self) -> Vec<String> {
        let terms = [
            identifier_term(&self.identifier),
            text_term("doi", &self.doi),
            text_term("title", &self.title),
        ];
        terms
            .into_iter()
            .filter(|term| !term.ends_with(':'))
            .collect()
    }

    pub(super) fn xml(&self) -> String {
        let field = |tag: &str, indicator: char, code: char, text: &str| {
            let text = text.replace('&', "&amp;").replace('<', "&lt;");
            let subfield = format!("<subfield code=\"{code}\">{text}</subfield>");
            (!text.is_empty())
                .then(|| format!("<datafield tag=\"{tag}\" ind1=\" \" ind2=\"{indicator}\">{subfield}</datafield>"))
        };
        let fields = [
            field("200", ' ', 'a', &self.title),
            field("214", '0', 'd', &self.year),
            field("214", '2', 'c', &self.distributor),
            field("856", ' ', 'u', &self.url),
        ];
        let links = self
            .electronic_versions
            .iter()
            .map(|ppn| field("452", ' ', '0', ppn));
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<record><leader>     {}am0 22        450 </leader>\
             <controlfield tag=\"001\">{}</controlfield><controlfield tag=\"008\">{}{}x3</controlfield>{}</record>",
            if self.deleted { 'd' } else { 'c' },
            self.ppn,
            if self.medium == Medium::Electronic {
                'O'
            } else {
                'A'
            },
            if self.serial { 'b' } else { 'a' },
            fields
                .into_iter()
                .chain(links)
                .flatten()
                .collect::<String>(),
        )
    }
}
