"""The manual as a site. From the top folder: sphinx-build -W -c docs . build/site"""

project = "pymc_regularity"
copyright = "the pymc_regularity developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The source is the top folder, so that links to the notebooks work in a clone and in the site.
root_doc = "docs/index"
include_patterns = ["docs/*.md", "notebooks/*.ipynb"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"  # the notebooks are stored with their outputs

autodoc_typehints = "none"
autodoc_inherit_docstrings = False
# What the layers call on each other is not public.
INTERNAL = (
    "benchmark_row calibrate_each curvature_violation derived for_shares guess_from_shares margins "
    "rv_type stats_dtypes_shapes system_equations frontier_response settings graph local_view "
    "as_nested_ces labelled_table competence implied_coefficients "
    "regular_coefficients shapes warn_of_data why_no_condition"
)
autodoc_default_options = {"exclude-members": ",".join(INTERNAL.split())}
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_custom_sections = [("Returns", "notes_style")]

html_theme = "pydata_sphinx_theme"
html_title = project
html_theme_options = {"header_links_before_dropdown": 3}
html_sidebars = {"**": []}
