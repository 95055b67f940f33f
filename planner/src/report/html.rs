//! A report as one HTML page that needs no other file, script or network.

use html_escape::encode_text;

use super::{Block, ChartError, Report, Table};

const STYLE: &str = "
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2024; background: #fff; max-width: 56rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 3rem; border-bottom: 1px solid #d0d4d9 }
figure { margin: 1.5rem 0; overflow-x: auto }
figcaption { color: #50565e; font-size: 0.9rem; margin-top: 0.4rem }
svg { max-width: 100%; height: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.9rem }
th, td { padding: 0.25rem 0.7rem; text-align: right; border-bottom: 1px solid #e3e6ea }
th:first-child, td:first-child { text-align: left }
";

impl Report {
    pub fn to_html(&self) -> Result<String, ChartError> {
        let title = encode_text(&self.title);
        let mut page = format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>{STYLE}</style>\n<h1>{title}</h1>\n"
        );

        if self.sections.len() > 3 {
            page += "<nav><ul>\n";
            for (number, section) in self.sections.iter().enumerate() {
                page +=
                    &format!("<li><a href=\"#part-{number}\">{}</a></li>\n", encode_text(&section.heading));
            }
            page += "</ul></nav>\n";
        }
        for (number, section) in self.sections.iter().enumerate() {
            page += &format!("<h2 id=\"part-{number}\">{}</h2>\n", encode_text(&section.heading));
            for block in &section.blocks {
                page += &match block {
                    Block::Text(text) => format!("<p>{}</p>\n", encode_text(text)),
                    Block::Table(table) => figure(&table_markup(table), &table.caption),
                    Block::Chart(chart) => figure(&chart.to_svg()?, &chart.caption),
                };
            }
        }
        Ok(page + "</html>\n")
    }
}

fn figure(markup: &str, caption: &str) -> String {
    format!("<figure>\n{markup}<figcaption>{}</figcaption>\n</figure>\n", encode_text(caption))
}

fn table_markup(table: &Table) -> String {
    let row = |tag: &str, cells: &[String]| {
        let cells: String =
            cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", encode_text(cell))).collect();
        format!("<tr>{cells}</tr>\n")
    };
    let body: String = table.rows.iter().map(|cells| row("td", cells)).collect();
    format!("<table>\n{}{body}</table>\n", row("th", &table.columns))
}
