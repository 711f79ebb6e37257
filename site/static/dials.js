// Notebook 4's dials: each position shows a picture that tools/draw_dials.py drew beforehand.
document.addEventListener("input", (event) => {
  const dials = event.target.closest(".dials");
  if (!dials) return;
  const position = [...dials.querySelectorAll("input")].map((input) => {
    const value = input.dataset.values.split(",")[input.value];
    input.nextElementSibling.value = value;
    input.setAttribute("aria-valuetext", value);
    return value;
  });
  for (const image of dials.querySelectorAll("img")) {
    image.hidden = image.dataset.position !== position.join(",");
  }
});
