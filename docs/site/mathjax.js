// Only what the Markdown marks as an equation is typeset, so that a price in dollars stays text.
window.MathJax = { options: { ignoreHtmlClass: ".*|", processHtmlClass: "arithmatex" } };
