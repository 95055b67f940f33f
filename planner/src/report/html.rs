//! A report as one HTML page that needs no other file, script or network.

use html_escape::encode_text;

use super::{Block, Chart, ChartError, Report, Table};

const STYLE: &str = "
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2024; background: #fff; max-width: 56rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 3rem; border-bottom: 1px solid #d0d4d9 }
figure { margin: 1.5rem 0; overflow-x: auto }
figcaption, caption { color: #50565e; font-size: 0.9rem; text-align: left; margin-bottom: 0.4rem }
svg { max-width: 100%; height: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.9rem }
th, td { padding: 0.25rem 0.7rem; text-align: right; border-bottom: 1px solid #e3e6ea }
td:not(:first-child) { white-space: nowrap }
small { display: block; color: #6b727b }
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
                    Block::Table(table) => table_markup(table),
                    Block::Chart(chart) => chart_markup(chart)?,
                };
            }
        }
        Ok(page + "</html>\n")
    }
}

fn chart_markup(chart: &Chart) -> Result<String, ChartError> {
    let (svg, caption) = (chart.to_svg()?, encode_text(&chart.caption));
    Ok(format!("<figure>\n<figcaption>{caption}</figcaption>\n{svg}</figure>\n"))
}

fn table_markup(table: &Table) -> String {
    let row = |tag: &str, cells: &[String]| {
        let cells: String =
            cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", cell_markup(cell))).collect();
        format!("<tr>{cells}</tr>\n")
    };
    let (caption, head) = (encode_text(&table.caption), row("th", &table.columns));
    let body: String = table.rows.iter().map(|cells| row("td", cells)).collect();
    format!("<figure><table>\n<caption>{caption}</caption>\n{head}{body}</table></figure>\n")
}

/// An interval goes under its figure, so that the figures line up.
fn cell_markup(cell: &str) -> String {
    match cell.split_once(" [") {
        Some((figure, rest)) => format!("{}<small>[{}</small>", encode_text(figure), encode_text(rest)),
        None => encode_text(cell).into_owned(),
    }
}

#[cfg(test)]
mod tests {
    use crate::report::{Across, Chart, Report, Section, Series, Table};

    #[test]
    fn no_text_is_taken_for_markup_and_an_infinite_figure_is_left_out() {
        let name = "<script>";
        let mut section = Section::new(name);
        let mut table = Table::new(name, [name, name]);
        table.row(name, [format!("{name} [{name}]")]);
        section.text(name);
        section.table(table);
        section.chart(Chart {
            name: "chart".into(),
            caption: name.into(),
            x_label: "x",
            y_label: "y",
            across: Across::Groups(vec![name.into(); 2]),
            series: vec![Series::exact(name, [1.0, f64::INFINITY])],
        });

        let page = Report { title: name.into(), sections: vec![section] }.to_html().unwrap();
        assert!(page.contains("<svg") && !page.contains(name) && !page.contains("inf"));
    }
}
