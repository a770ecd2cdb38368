"use strict";
for (const link of document.querySelectorAll("a.save")) {
  link.hidden = false;
  link.href = "#";
  // The figure's own bytes are lent only while they are saved, so that the page holds them once.
  link.onclick = () => {
    link.href = link.closest("figure").querySelector("img").src;
    setTimeout(() => (link.href = "#"));
  };
}

// Paper cannot be unfolded.
let folded = [];
addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  for (const details of folded) details.open = true;
});
addEventListener("afterprint", () => {
  for (const details of folded) details.open = false;
});
