//! A UNIMARC record, cut down to the fields that decisions use.

use quick_xml::Reader;
use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesStart, Event};

const USED_TAGS: [&str; 8] = ["100", "200", "214", "215", "530", "531", "856", "859"];

#[derive(Debug, Default)]
pub(crate) struct Record {
    leader: String,
    fields: Vec<Field>,
}

#[derive(Debug)]
pub(crate) struct Field {
    tag: String,
    pub second_indicator: String,
    pub subfields: Vec<(String, String)>,
}

impl Field {
    pub fn values<'a>(&'a self, code: &'a str) -> impl Iterator<Item = &'a str> {
        self.subfields
            .iter()
            .filter(move |(found, _)| found == code)
            .map(|(_, value)| value.as_str())
    }
}

impl Record {
    /// Nothing if it is not a whole `<record>`.
    pub fn parse(xml: &[u8]) -> Option<Self> {
        let xml = String::from_utf8_lossy(xml);
        let mut reader = Reader::from_str(&xml);
        reader.config_mut().expand_empty_elements = true;
        let mut record = Self::default();
        let mut depth = 0;
        let mut text = String::new();
        loop {
            match reader.read_event().ok()? {
                Event::Start(element) => {
                    depth += 1;
                    text.clear();
                    match (depth, element.local_name().into_inner()) {
                        (1, name) if name != "record" => return None,
                        (2, "datafield") => record.fields.push(Field {
                            tag: attribute(&element, "tag")?,
                            second_indicator: attribute(&element, "ind2")?,
                            subfields: Vec::new(),
                        }),
                        (3, "subfield") => record
                            .fields
                            .last_mut()?
                            .subfields
                            .push((attribute(&element, "code")?, String::new())),
                        _ => {}
                    }
                }
                Event::Text(part) => text.push_str(&part),
                Event::CData(part) => text.push_str(&part),
                Event::GeneralRef(name) => match name.resolve_char_ref().ok()? {
                    Some(character) => text.push(character),
                    None => text.push_str(resolve_predefined_entity(&name)?),
                },
                Event::End(element) => {
                    match (depth, element.local_name().into_inner()) {
                        (1, _) => break,
                        (2, "leader") => record.leader = std::mem::take(&mut text),
                        (3, "subfield") => {
                            record.fields.last_mut()?.subfields.last_mut()?.1 =
                                std::mem::take(&mut text)
                        }
                        _ => {}
                    }
                    depth -= 1;
                }
                Event::Eof => return None,
                _ => {}
            }
        }
        record
            .fields
            .retain(|field| USED_TAGS.contains(&field.tag.as_str()));
        record.fields.shrink_to_fit();
        Some(record)
    }

    /// The leader starts with spaces, which count.
    pub fn is_deleted(&self) -> bool {
        self.leader.chars().nth(5) == Some('d')
    }

    pub fn fields<'a>(&'a self, tag: &'a str) -> impl Iterator<Item = &'a Field> {
        self.fields.iter().filter(move |field| field.tag == tag)
    }

    pub fn values<'a>(&'a self, tag: &'a str, code: &'a str) -> impl Iterator<Item = &'a str> {
        self.fields(tag).flat_map(move |field| field.values(code))
    }
}

fn attribute(element: &BytesStart, name: &str) -> Option<String> {
    Some(
        element
            .try_get_attribute(name)
            .ok()?
            .map(|found| found.value.into_owned())
            .unwrap_or_default(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entities_are_resolved_and_the_leader_is_not_trimmed() {
        let xml = r#"<?xml version="1.0"?><record><leader>     dam0</leader>
            <datafield tag="200"><subfield code="i">A &amp; <![CDATA[<B>]]> &#233;</subfield><subfield code="h"/></datafield></record>"#;
        let record = Record::parse(xml.as_bytes()).unwrap();
        assert_eq!(record.values("200", "i").collect::<Vec<_>>(), ["A & <B> é"]);
        assert!(record.is_deleted());
        for broken in [
            "",
            "<html></html>",
            "<record><leader>",
            "<record>&outside;</record>",
            "<record></leader>",
        ] {
            assert!(Record::parse(broken.as_bytes()).is_none(), "{broken}");
        }
    }
}
