//! Editing `samconfig.toml` in place, so that comments, other parameters and other sections stay.

use anyhow::{Context, Result, bail, ensure};
use toml_edit::{Array, DocumentMut, Item, Table, TableLike, Value};

use super::overrides;
use crate::parameters::Parameters;

const OVERRIDES: &str = "parameter_overrides";
const INDENT: &str = "  ";

/// The start of a new file.
const NEW: &str = "\
# What `make deploy` and `sam deploy` use. Edit it freely: `shelfstream init` keeps what it does not ask about.
# template.yaml describes every parameter. One that is not here keeps its deployed value, or else has its default.
version = 0.1
";

/// A section of the default environment. For a deployment, `Deploy` wins over `Global`.
#[derive(Clone, Copy)]
pub enum Section {
    Deploy,
    Global,
}

impl Section {
    fn path(self) -> [&'static str; 3] {
        let command = match self {
            Self::Deploy => "deploy",
            Self::Global => "global",
        };
        ["default", command, "parameters"]
    }
}

pub struct SamConfig {
    document: DocumentMut,
    /// Whether the lines end as on Windows.
    crlf: bool,
}

impl SamConfig {
    pub fn parse(text: &str) -> Result<Self> {
        // The guided deployment needed a file, so an empty one may have been made for it.
        let text = if text.trim().is_empty() { NEW } else { text };
        let mut document: DocumentMut = text.replace("\r\n", "\n").parse()?;
        document.entry("version").or_insert(toml_edit::value(0.1));
        let config = Self {
            document,
            crlf: text.contains("\r\n"),
        };
        config.parameters()?;
        Ok(config)
    }

    pub fn text(&self) -> String {
        let text = self.document.to_string();
        if self.crlf {
            text.replace('\n', "\r\n")
        } else {
            text
        }
    }

    /// An option that a deployment would get, and where it is.
    fn find(&self, key: &str) -> Option<(Section, &Item)> {
        [Section::Deploy, Section::Global]
            .into_iter()
            .find_map(|section| {
                let mut path = section.path().into_iter().chain([key]);
                Some((
                    section,
                    path.try_fold(self.document.as_item(), |item, step| item.get(step))?,
                ))
            })
    }

    pub fn option(&self, key: &str) -> Option<&str> {
        self.find(key)?.1.as_str().filter(|value| !value.is_empty())
    }

    /// Sets an option where it is, or else in `section`.
    pub fn set_option(
        &mut self,
        section: Section,
        key: &str,
        value: impl Into<Value>,
    ) -> Result<()> {
        let section = self.find(key).map_or(section, |(section, _)| section);
        assign(self.section(section)?, key, value.into());
        Ok(())
    }

    /// Sets an option for deployments, unless the file has it.
    pub fn offer_option(&mut self, key: &str, value: impl Into<Value>) -> Result<()> {
        if self.find(key).is_none() {
            self.set_option(Section::Deploy, key, value)
        } else {
            Ok(())
        }
    }

    fn section(&mut self, section: Section) -> Result<&mut dyn TableLike> {
        let mut table: &mut dyn TableLike = self.document.as_table_mut();
        for step in section.path() {
            if !table.contains_key(step) {
                let mut new = Table::new();
                new.set_implicit(true);
                table.insert(step, Item::Table(new));
            }
            table = table
                .get_mut(step)
                .and_then(Item::as_table_like_mut)
                .with_context(|| format!("{step} is not a table"))?;
        }
        Ok(table)
    }

    pub fn parameters(&self) -> Result<Parameters> {
        let mut found = Parameters::default();
        if let Some((_, item)) = self.find(OVERRIDES) {
            collect(
                &item
                    .clone()
                    .into_value()
                    .ok()
                    .with_context(|| format!("{OVERRIDES} has no value"))?,
                &mut found,
            )?;
        }
        Ok(found)
    }

    /// Gives a parameter a value. A new one gets the comment above it.
    pub fn set_parameter(&mut self, name: &str, value: &str, comment: &str) -> Result<()> {
        if self
            .parameters()?
            .0
            .get(name)
            .is_some_and(|old| old == value)
        {
            return Ok(());
        }
        let text = overrides::write(name, value)?;
        self.offer_option(OVERRIDES, Array::new())?;
        let section = self
            .find(OVERRIDES)
            .map_or(Section::Deploy, |(section, _)| section);
        let item = self
            .section(section)?
            .get_mut(OVERRIDES)
            .context("the parameters are missing")?;
        if let Some(table) = item.as_table_like_mut() {
            assign(table, name, value.into());
        } else {
            let list = one_a_line(item)?;
            let sets_it = |entry: &&mut Value| {
                let mut found = Parameters::default();
                collect(entry, &mut found).is_ok() && found.is_given(name)
            };
            // The last one counts, so one that is nested in a table or a list is overruled by a new entry.
            match list
                .iter_mut()
                .filter(sets_it)
                .last()
                .filter(|entry| entry.is_str())
            {
                Some(entry) => replace(entry, text.into()),
                None => append(list, &text, comment),
            }
        }
        ensure!(
            self.parameters()?.get(name) == value,
            "SAM cannot be given {value:?} as {name}"
        );
        Ok(())
    }
}

fn collect(value: &Value, found: &mut Parameters) -> Result<()> {
    const ELSEWHERE: &str =
        "parameter_overrides reads another file, which init cannot edit; move its values here";
    match value {
        Value::String(text) => {
            let text = text.value();
            let pairs = overrides::read(text);
            ensure!(!text.starts_with("file://"), ELSEWHERE);
            ensure!(
                text.is_empty() || !pairs.is_empty(),
                "{OVERRIDES} has {text:?}, which is not Name=value"
            );
            found
                .0
                .extend(pairs.into_iter().map(|pair| (pair.name, pair.value)));
        }
        Value::Array(list) => list.iter().try_for_each(|entry| collect(entry, found))?,
        Value::InlineTable(table) => {
            ensure!(!table.contains_key("$include"), ELSEWHERE);
            found.0.extend(
                table
                    .iter()
                    .map(|(name, value)| (name.into(), overrides::unquote(&as_python_text(value)))),
            );
        }
        other => bail!(
            "{OVERRIDES} has a {}, which is not Name=value",
            other.type_name()
        ),
    }
    Ok(())
}

fn as_python_text(value: &Value) -> String {
    match value {
        Value::String(text) => text.value().clone(),
        Value::Boolean(flag) => if *flag.value() { "True" } else { "False" }.into(),
        Value::Array(list) => list
            .iter()
            .map(as_python_text)
            .collect::<Vec<_>>()
            .join(","),
        other => other.clone().decorated("", "").to_string(),
    }
}

fn assign(table: &mut dyn TableLike, key: &str, value: Value) {
    match table.get_mut(key).and_then(Item::as_value_mut) {
        Some(old) if old.is_str() && old.as_str() == value.as_str() => {}
        Some(old) => replace(old, value),
        None => drop(table.insert(key, Item::Value(value))),
    }
}

/// Keeps the comments around the old value.
fn replace(old: &mut Value, mut new: Value) {
    *new.decor_mut() = old.decor().clone();
    *old = new;
}

/// The parameters as a list in which no text has more than one, so that each can be changed alone.
fn one_a_line(item: &mut Item) -> Result<&mut Array> {
    if let Some(value) = item.as_value_mut().filter(|value| value.is_str()) {
        let mut list = Array::new();
        overrides::read(value.as_str().unwrap_or_default())
            .iter()
            .for_each(|pair| append(&mut list, &pair.text, ""));
        replace(value, list.into());
    }
    let list = item
        .as_array_mut()
        .with_context(|| format!("{OVERRIDES} must be a text, a list or a table"))?;
    for index in (0..list.len()).rev() {
        let pairs = list
            .get(index)
            .and_then(Value::as_str)
            .map(overrides::read)
            .unwrap_or_default();
        if let [first, rest @ ..] = &pairs[..]
            && !rest.is_empty()
        {
            list.replace(index, &first.text);
            for pair in rest.iter().rev() {
                list.insert_formatted(
                    index + 1,
                    Value::from(&pair.text).decorated(format!("\n{INDENT}"), ""),
                );
            }
        }
    }
    Ok(list)
}

fn append(list: &mut Array, text: &str, comment: &str) {
    // Comments after the last entry belong to it, and so stay above the new one.
    let mut above = String::new();
    if let Some(last) = list.iter_mut().last() {
        above += last
            .decor()
            .suffix()
            .and_then(|suffix| suffix.as_str())
            .unwrap_or_default();
        last.decor_mut().set_suffix("");
    }
    above += list.trailing().as_str().unwrap_or_default();
    let comment = if comment.is_empty() {
        String::new()
    } else {
        format!("# {comment}\n{INDENT}")
    };
    list.push_formatted(
        Value::from(text).decorated(format!("{}\n{INDENT}{comment}", above.trim_end()), ""),
    );
    list.set_trailing_comma(true);
    list.set_trailing("\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edited(text: &str, changes: &[(&str, &str)]) -> String {
        let mut config = SamConfig::parse(text).unwrap();
        let expected = config
            .parameters()
            .unwrap()
            .under(&changes.iter().copied().collect());
        changes
            .iter()
            .for_each(|(name, value)| config.set_parameter(name, value, "Why.").unwrap());
        assert_eq!(
            SamConfig::parse(&config.text())
                .unwrap()
                .parameters()
                .unwrap(),
            expected,
            "{}",
            config.text()
        );
        config.text()
    }

    fn deploying(body: &str) -> String {
        format!("version = 0.1\n[default.deploy.parameters]\n{body}\n")
    }

    #[test]
    fn a_new_file_has_a_comment_above_each_parameter_and_is_not_changed_by_the_same_values() {
        let text = edited("", &[("A", "a, b"), ("B", "")]);
        let expected = "\n[default.deploy.parameters]\nparameter_overrides = [\n  # Why.\n  'A=\"a, b\"',\n  # Why.\n  'B=\"\"',\n]\n";
        assert_eq!(text, format!("{NEW}{expected}"));
        assert_eq!(edited(&text, &[("B", ""), ("A", "a, b")]), text);
    }

    #[test]
    fn comments_and_other_sections_stay_where_they_are() {
        let file = |a: &str, more: &str| {
            let list = format!(
                "parameter_overrides = [\n  # Ours\n  \"A={a}\", # on A\n  'B=2', # on B\n  # \"C=3\",\n{more}] # end"
            );
            format!(
                "# Top\n{}\n[prod.deploy.parameters] # theirs\nparameter_overrides = \"A=9\"\n",
                deploying(&list)
            )
        };
        assert_eq!(
            edited(&file("1", ""), &[("A", "5"), ("D", "4")]),
            file("5", "  # Why.\n  \"D=4\",\n")
        );
        let windows = |text: String| text.replace('\n', "\r\n");
        assert_eq!(
            edited(&windows(file("1", "")), &[("A", "5")]),
            windows(file("5", ""))
        );
        let no_comma = edited(
            &deploying("parameter_overrides = [\n  \"A=1\" # on A\n]"),
            &[("B", "2")],
        );
        assert!(
            no_comma.contains("\"A=1\", # on A\n  # Why.\n  \"B=2\",\n]"),
            "{no_comma}"
        );
    }

    #[test]
    fn the_guided_deployments_one_string_becomes_a_list_with_the_same_values() {
        let guided = r#"parameter_overrides = "Schedule=\"rate(1 minute)\" GokbUrl=\"\" Shards=\"2\"" # saved"#;
        let list = "parameter_overrides = [\n  'Schedule=\"rate(1 minute)\"',\n  \"GokbUrl=x\",\n  'Shards=\"2\"',\n] # saved";
        assert_eq!(
            edited(&deploying(guided), &[("GokbUrl", "x")]),
            deploying(list)
        );
    }

    #[test]
    fn every_shape_that_sam_takes_can_be_edited() {
        for shape in [
            r#"parameter_overrides = ["A=1 B='x y' C=3", "A=2"]"#,
            r#"parameter_overrides = "ParameterKey=A,ParameterValue=1 ParameterKey=B,ParameterValue=2""#,
            r#"parameter_overrides = ["A=0", {A = 1, B = ["x", "y"]}, ["C=3"]]"#,
            r#"parameter_overrides = {A = "1", B = 2}"#,
            r#"parameter_overrides = """#,
            "[default.deploy.parameters.parameter_overrides]\nA = \"1\"\nB = 2",
            "[default.global.parameters]\nparameter_overrides = \"A=1 B=2\"",
        ] {
            edited(
                &deploying(shape),
                &[("A", "new value"), ("C", "4"), ("D", "")],
            );
        }
    }

    #[test]
    fn an_option_is_changed_where_a_deployment_finds_it() {
        let text = deploying(
            "region = \"a\" # here\nconfirm_changeset = true\n[default.global.parameters]\nregion = \"b\"",
        );
        let mut config = SamConfig::parse(&text).unwrap();
        assert_eq!(config.option("region"), Some("a"));
        config.set_option(Section::Global, "region", "c").unwrap();
        config.offer_option("confirm_changeset", false).unwrap();
        assert_eq!(config.text(), text.replace("\"a\"", "\"c\""));
    }

    #[test]
    fn a_file_that_cannot_be_understood_is_refused() {
        for (body, words) in [
            (
                "parameter_overrides = \"file://values.yaml\"",
                "reads another file",
            ),
            (
                "parameter_overrides = {\"$include\" = \"file://values.yaml\"}",
                "reads another file",
            ),
            ("parameter_overrides = [\"A=\"]", "not Name=value"),
            ("parameter_overrides = [7]", "not Name=value"),
            ("region = ", "line 3"),
        ] {
            let error = SamConfig::parse(&deploying(body))
                .err()
                .unwrap()
                .to_string();
            assert!(error.contains(words), "{error}");
        }
        assert!(
            SamConfig::parse("default = 1")
                .unwrap()
                .set_parameter("A", "1", "")
                .is_err()
        );
    }
}
